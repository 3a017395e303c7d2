// SEIR with controls, fitted to daily cases and one antibody survey.
functions {
  // The states are E, I and R, which give S. Fewer states mean fewer sensitivities.
  vector seir(real t, vector y, real beta, real gamma, real a, real eta, real nu, real xi) {
    real forcing = eta + (1 - eta) * inv_logit(-xi * (t - 42 - nu));
    real infection = beta * forcing * (1 - sum(y) / 8570000) * y[2];
    return [infection - a * y[1], a * y[1] - gamma * y[2], gamma * y[2]]';
  }
}
data {
  int<lower=97> days;
  array[days] int<lower=0> counts;
}
transformed data {
  array[days + 1] real times = linspaced_array(days + 1, 1, days + 1);
}
parameters {
  real<lower=0> beta;
  real<lower=0.05> gamma;
  real<lower=0> a;
  real<lower=0, upper=1> eta;
  real<lower=0> nu;
  real<lower=0.5, upper=1.5> xi;
  real<lower=0> i0;
  real<lower=0> e0;
  real<lower=0, upper=1> rho;
  real<lower=0> dispersion;
}
model {
  array[days + 1] vector[3] y = ode_rk45(seir, [e0, i0, 0]', 0, times, beta, gamma, a, eta, nu, xi);
  vector[days + 1] onsets = to_vector(y[:, 2]) + to_vector(y[:, 3]);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  a ~ normal(0.4, 0.5);
  eta ~ beta(2.5, 4);
  nu ~ exponential(0.2);
  i0 ~ normal(0, 10);
  e0 ~ normal(0, 10);
  rho ~ beta(1, 2);
  dispersion ~ exponential(5);
  counts ~ neg_binomial_2(rho * (onsets[2:] - onsets[:days]), 1 / dispersion);
  83 ~ binomial(775, mean(y[94:97, 3]) / 8570000);
}
