"""What a result needs to be published: predictions, a corrected score and a simpler model."""
