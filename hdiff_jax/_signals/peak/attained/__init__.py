"""Lower bounds: searches for inputs that attain a large error."""
