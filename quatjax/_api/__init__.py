"""What every public array function shares: its decorator, checks, masking and pickles."""
