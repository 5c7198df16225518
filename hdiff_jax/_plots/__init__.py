"""Pictures of results. Each public function takes and returns Matplotlib axes."""
