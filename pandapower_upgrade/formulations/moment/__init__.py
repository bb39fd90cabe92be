"""The moment hierarchy of Lasserre for the AC optimal power flow."""
