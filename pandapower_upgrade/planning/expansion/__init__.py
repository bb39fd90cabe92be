"""Investment plus operating cost: lift-and-branch-and-bound, and the approximations that it is compared with."""
