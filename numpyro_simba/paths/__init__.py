"""The exact sampler: hidden paths by Gibbs steps, and every other site by HMC."""
