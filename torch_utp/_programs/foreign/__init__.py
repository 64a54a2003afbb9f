"""Code that does not reach torch through its Python functions alone.

| File | Job |
|---|---|
| `entry.py` | Calls the user's function, and notices a custom Function or TorchScript. |
| `lowering.py` | Runs it with the polynomials below autograd, `torch.func` and TorchScript. |
| `bridge.py` | Gives those layers the derivatives of a rule that is no operator of torch. |
| `custom.py` | Follows the forward pass of a custom Function, or its backward rule. |
| `passes.py` | Runs either pass on polynomials. |
| `patches.py` | Lets `entry.py` answer for torch's classes. |
| `unfolding.py` | Shows `tie_safe` the operators inside TorchScript and inside a matrix norm. |
"""
