"""What is made of many runs: budgets, diagnoses and the paper's claims."""
