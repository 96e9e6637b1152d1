"""Multiple imputation, and pooling by Rubin's rules."""
