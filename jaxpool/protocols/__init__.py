"""What was tested: data as pytrees, with their likelihoods at a given prevalence."""
