"""The way of `tie_safe` that needs only autograd. `replaying` has the plan."""
