"""From a net to frozen arrays. The only user of pandapower's private functions."""
