function [x, status, bounded] = ${name}(samples, dt${known_argument}) %#codegen
% A homogeneous differentiator, written by hdiff_jax.
%
% ${description}
%
% x = ${name}(samples, dt${known_argument}) takes one sample or a vector of them, and returns a row for each:
% the signal and its derivatives. dt is the time since the sample before: one number, or one each.
//if dt
% It may be empty or left out, and is then ${dt}.
//if known
% known holds, for each sample, the known part of the next higher derivative during dt.
//always
% A NaN or infinite sample is missing, and a sample whose dt is not positive is ignored.
% status is 0 (tracking), 1 (lagging), 2 (skipped as a glitch) or 3 (restarted).
% bounded is true while the peak bound of a design with a moving start holds.
% The function remembers its state between calls; "clear ${name}" resets it.
persistent s
n = ${order}; m = ${m};
if isempty(s)
    s = struct('z', zeros(1, n + m), 'sample', NaN, 'age', 0, 'h', 0, 'count', ${first_count}, ...
        'gate', ${first_gate}, 'span', 0, 'miss', 0, 'skipped', 0, 'status', 0, 'bounded', false);
//if uneven
    s.u = eye(n + m); s.d = [${prior}]; s.first = 0; s.wait = 0;
//if moving
    s.secant = struct('sample', NaN, 'slope', 0, 'h', 0, 'rise', 0, 'elapsed', 0, 'owed', true, 'even', true);
//always
end
//if dt
if nargin < 2 || isempty(dt), steps = ${dt}; else, steps = double(dt); end
//if !dt
steps = double(dt);
//always
assert(isscalar(steps) || numel(steps) == numel(samples), 'give one dt, or one for each sample');
x = zeros(numel(samples), n);
status = zeros(numel(samples), 1);
bounded = false(numel(samples), 1);
for k = 1:numel(samples)
    sample = double(samples(k));
    step = steps(min(k, numel(steps)));
    if isnan(s.sample)
        if isfinite(sample), s.sample = sample; end
//if moving
        s.secant.sample = s.sample;
//if uneven
        if isfinite(sample), s.h = 1; end
        if isfinite(sample) && step > 0 && isfinite(step), s.h = step; end
//always
    elseif step > 0 && isfinite(step)
//if known
        if isfinite(known(k)) % Add the polynomial that it leaves, in the form that the states have.
            c = double(known(k)) * ((-s.age) .^ (n:-1:1) - (-s.age - step) .^ (n:-1:1)) .* [${known_weights}];
//if known uneven
            s.z(m + 1:end) = s.z(m + 1:end) + newton_form(c, s.h);
//if known implicit !uneven
            s.z(m + 1:end) = s.z(m + 1:end) + newton_form(c, step);
//if known explicit
            s.z(m + 1:end) = s.z(m + 1:end) + newton_form(c, 0);
//if known
        end
//always
        miss = 0;
        if isfinite(sample), [s, miss] = correct(s, sample, step, n, m); else, s.age = s.age + step; end
//if moving known
        s = follow(s, sample, step, miss, double(known(k)));
//if moving !known
        s = follow(s, sample, step, miss, 0);
//always
    end
    x(k, :) = derivatives(s, s.age, n, m);
    x(k, 1) = x(k, 1) + s.sample;
    status(k) = s.status;
    bounded(k) = s.bounded;
end
end

function x = derivatives(s, age, n, m)
% Horner's scheme for the polynomial that the states describe, a time age after the last sample.
x = zeros(1, n);
for i = n - 1:-1:0
//if implicit
    lever = age + i * s.h;
//if explicit
    lever = age;
//always
    x = (lever * x + [0, (1:n - 1) .* x(1:n - 1)]) / (i + 1);
    x(1) = x(1) + s.z(m + i + 1);
end
end

function z = newton_form(c, spacing)
% The states of a polynomial with the coefficients c of 1, t, t^2 and so on.
n = numel(c);
for i = 1:n - 1
    for j = n - 1:-1:i + 1, c(j) = c(j) - i * spacing * c(j + 1); end
end
z = factorial(0:n - 1) .* c;
end

function [s, first_miss] = correct(s, sample, dt, n, m)
% With the gains k(i), rate = k(end)^(1/(n + m)), shape(i) = k(i) / rate^i and kappa = d / r(1).
kappa = ${kappa}; rate = ${rate}; shape = [${shape}];
z = s.z; h = s.age + dt; index = 1:n + m; change = sample - s.sample; last = sample;
//if period
change = change - ${period} * round((change - s.age * z(m + 2)) / ${period});
//if explicit
% Forward Euler. The correction acts for dt only: over a long gap it would overshoot.
push = 0; first_miss = 0;
if abs(z(1)) > realmin, push = dt * z(1); rate = rate * abs(z(1)) ^ kappa; end
z = z + h * [z(2:end), 0] - change * (index == m + 1) - push * shape .* rate .^ index;
//if implicit
% Backward Euler: each term of a polynomial takes its share of the prediction's miss.
for i = n + m - 1:-1:m + 1, z(i) = z(i) + h * z(i + 1); end
first_miss = z(m + 1) - change; scale = 1; lapse = h;
//if uneven
% While the steps are uneven, the prediction is exact, and the gains are a Kalman filter's.
bandwidth = ${uneven_rate}; s = timed(s, h, bandwidth);
duration = min(bandwidth * h, exp(${ceiling} / 2)); % A longer time would overflow the covariance.
[s.u, s.d] = grown(s.u, s.d, duration, n, m);
[u, d, weights] = measured(s.u, s.d);
if s.wait > 0
    lapse = duration / bandwidth;
    z(m + 1:end) = derivatives(s, 0, n, m) * taylor_matrix(lapse, n).';
    scale = sqrt(1 + sum(s.u(m + 1, :) .^ 2 .* s.d)); % An uncertain prediction may miss by more.
end
//if implicit
miss = z(m + 1) - change;
//if tracking
limit = ${limit}; before = s.miss; s.miss = miss / scale;
if isfinite(s.count) % Samples much closer together than this step count as fewer.
    s.count = s.count + 1;
    if s.count > 2 + 1.5 * s.span / dt, s.count = 2 + round(s.span / dt / 2); end
    s.span = s.span + h;
end
doubted = s.count > n + 1 && h <= ${memory} + 3 * s.h;
distance = abs(s.miss) * (s.count > n); % The first samples only define a polynomial.
if (s.count - n - 1) * dt > ${memory}, s.count = Inf; end
if distance <= s.gate
    s.gate = max([${gate_decay} * s.gate, ${gate_margin} * distance, limit]);
    s.status = double(distance > limit && isinf(s.count)); s.skipped = 0;
elseif doubted && s.skipped < ${max_skipped} % A glitch is replaced by the prediction.
    s.gate = 2 * s.gate; s.status = 2; s.skipped = s.skipped + 1;
    last = s.sample + z(m + 1); miss = 0;
elseif doubted && abs(s.miss - before) <= limit % Outliers that agree are a jump of the level.
    s.gate = s.gate / 2 ^ ${max_skipped}; s.status = 3; s.skipped = 0; miss = 0;
else % Start the memory afresh.
    s.gate = 2 * s.gate; s.status = 3; s.skipped = 0; miss = 0; s.count = 1; s.span = 0; z(1:m) = 0;
end
//if implicit
z(m + 1) = miss;
for i = m:-1:1, z(i) = z(i) + lapse * z(i + 1); end
//if uneven
if s.status < 2, s.u = u; s.d = d; end
if s.count == 1, s.u = eye(n + m); s.d = [${prior}]; end
if s.wait > 0
    if s.count == 1, z(:) = 0; end % The fresh covariance would not correct wild derivatives.
    z = z - z(1) * weights .* bandwidth .^ (index - 1);
    % The states are plain derivatives, until the homogeneous step is about to need Newton's form.
    s.h = lapse * (s.wait <= ${step_wait});
    s.z = [z(1:m), newton_form(z(m + 1:end) ./ factorial(0:n - 1), s.h)];
    s.sample = last; s.age = 0;
    return
end
//if implicit
magnitude = max(abs(z(1)), realmin);
//if tracking negative
if s.gate > ${gate_margin} * limit, magnitude = ${usual}; end % linear after a large miss
//if implicit
% The root of v + kappa log P(v) = c. Newton's method approaches it from one side.
c = log(rate * h) + kappa * log(magnitude);
v = min(max(c, 0) / ${last_power} + min(c, 0), ${ceiling});
for iteration = 1:${max_steps}
    terms = shape .* exp(v * index); total = 1 + sum(terms); old = v;
    v = min(v - (v + kappa * log(total) - c) * total / (1 + sum([${powers}] .* terms)), ${ceiling});
    if kappa < 0, v = max(v, old); else, v = min(v, old); end
    if ~(abs(v - old) > ${tolerance}), break; end
end
gains = shares(shape .* exp(v * index));
//if tracking
if s.count <= n % Interpolate, and then fit by least squares while that corrects more.
    gains = double(index <= s.count + m);
elseif isfinite(s.count)
    gains = max(gains, shares(cumprod([${ratios}] ./ (s.count + m - index))));
end
//if implicit
z = z - z(1) * gains ./ h .^ (index - 1);
//always
s.z = z; s.sample = last; s.age = 0; s.h = h;
end
//if uneven

function s = timed(s, h, bandwidth)
% Continue the even run by the step h, or begin it anew. wait is how much longer it must last.
first = s.first; jitter = ${jitter};
if isfinite(s.count), jitter = ${memory_jitter}; end % while the memory grows
if first == 0, first = ${uneven_dt}; jitter = ${first_jitter}; end
even = h <= jitter * first && first <= jitter * h;
if even, s.wait = max(s.wait - min(bandwidth * h, ${step_wait}), 0); else, s.wait = ${whole_wait}; end
if ~even || s.first == 0, s.first = h; end
end

function a = taylor_matrix(h, n)
% The matrix that moves a signal and its derivatives on by the time h.
a = toeplitz([1, zeros(1, n - 1)], h .^ (0:n - 1) ./ factorial(0:n - 1));
end

function [u, d] = grown(u, d, h, n, m)
% The covariance u * diag(d) * u' after a time h, for white noise in the last state's rate.
noise_u = [${noise_u}]; noise_d = [${noise_d}];
u(m + 1:end, :) = taylor_matrix(h, n) * u(m + 1:end, :);
for k = 1:n % Add weight * a * a', by Agee and Turner's update.
    weight = noise_d(k) * h ^ (2 * (n - k) + 1); a = zeros(n + m, 1);
    for i = 1:k, a(m + i) = noise_u(k * (k - 1) / 2 + i) * h ^ (k - i); end
    for j = m + k:-1:1
        total = d(j) + weight * a(j) ^ 2; kept = d(j) / total; drawn = weight * a(j) / total;
        for i = 1:j - 1
            old = u(i, j); u(i, j) = kept * old + drawn * a(i); a(i) = a(i) - a(j) * old;
        end
        d(j) = total; weight = weight * kept;
    end
end
for i = m:-1:1, u(i, :) = u(i, :) + h * u(i + 1, :); end % The integrals take the miss at the end of h.
end

function [u, d, gains] = measured(u, d)
% Bierman's update for a sample of the first state.
total = 1; gains = zeros(size(d));
for k = 1:numel(d)
    seen = u(1, k); shared = d(k) * seen; before = total;
    total = total + shared * seen; d(k) = d(k) * (before / total);
    for i = 1:k - 1
        old = u(i, k); u(i, k) = old - gains(i) * (seen / before); gains(i) = gains(i) + shared * old;
    end
    if k > 1, u(1, k) = seen / before; end % The same, without its cancellation.
    gains(k) = shared;
end
gains = gains / total;
end
//if moving

function s = follow(s, sample, h, miss, known)
% The moving start: follow the samples from an anchor, and reset the estimate to their secant.
a = s.secant; settled = isinf(a.elapsed); change = 0; known_move = 0; bent = false;
joined = isfinite(sample) && ~isnan(a.sample) && h <= ${start_pause};
if joined, change = sample - a.sample; end
//if moving period
change = change - ${period} * round(change / ${period});
//if moving
if isfinite(known), known_move = known * h * h / 2; end
if a.h > 0 && ~settled % A glitch or a jump must not get into the secant, and shows as a bend.
    admitted = 2 * ${start_noise} * (1 + h / a.h) + ${start_bound} * h * (h + a.h) / 2;
    bent = abs(change - a.slope * h - known_move) > ${bend_margin} * admitted;
end
contradicted = ~a.owed && abs(miss) > ${start_miss}; % While a reset is owed, a miss means nothing.
odd = abs(h - ${start_dt}) > ${same_step} * ${start_dt};
if isfinite(sample), a.sample = sample; else, a.sample = NaN; end
a.slope = (change + known_move) / h; a.h = h * joined;
if ~joined || bent || contradicted || (odd && ~a.owed) % This sample is the anchor.
    a.rise = 0; a.elapsed = 0; a.owed = a.owed || ~joined || contradicted; a.even = true;
    s.bounded = false;
elseif ~settled
    a.rise = a.rise + change + known_move * (2 * a.elapsed / h + 1);
    a.elapsed = a.elapsed + h; a.even = a.even && ~odd;
    if a.elapsed + h / 2 >= ${start_span}
        s.sample = sample; s.z = [0, a.rise / a.elapsed];
//if moving uneven
        s.first = h; s.h = h; s.wait = 0;
//if moving tracking
        s.count = Inf; s.gate = ${limit}; s.span = 0; s.miss = 0; s.skipped = 0; s.status = 0;
//if moving
        % After a reset on uneven steps the bound is still to be earned, from this sample on.
        s.bounded = a.even && ${proved};
        if a.even, a.elapsed = Inf; else, a.elapsed = 0; end
        a.rise = 0; a.owed = false; a.even = true;
    end
end
s.secant = a;
end
//if implicit

function gains = shares(terms)
gains = fliplr(cumsum(fliplr(terms))) / (1 + sum(terms));
end
