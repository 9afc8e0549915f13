"""What an analysis does with a sample: test its momenta, and unfold their spectrum."""
