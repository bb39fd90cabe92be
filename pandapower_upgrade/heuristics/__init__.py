"""Steps that find plans. They may use estimates, and never give a bound."""
