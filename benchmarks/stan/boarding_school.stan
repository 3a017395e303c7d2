// SIR, with negative binomial counts of those in bed.
functions {
  vector sir(real t, vector y, real beta, real gamma) {
    real infection = beta * y[1] * y[2] / 763;
    return [-infection, infection - gamma * y[2]]';
  }
}
data {
  int<lower=1> days;
  array[days] int<lower=0> counts;
}
transformed data {
  array[days] real times = linspaced_array(days, 1, days);
}
parameters {
  real<lower=0> beta;
  real<lower=0> gamma;
  real<lower=0> spread;
}
transformed parameters {
  array[days] real ill = ode_rk45(sir, [762, 1]', 0, times, beta, gamma)[:, 2];
}
model {
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  spread ~ exponential(5);
  counts ~ neg_binomial_2(ill, 1 / spread);
}
generated quantities {
  array[days] int replicated = neg_binomial_2_rng(ill, 1 / spread);
}
