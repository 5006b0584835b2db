"""The methods for complete data that the paper's is compared with: NIS, SIRS and DC-SIS."""
