SOURCE: str

class Failure(RuntimeError): ...

_Job = tuple[object, ...]
_Request = tuple[int, bool, bool]  # the fields in csrc/cuda/plan.h

# For each launch: (preamble, place, threads in a team, teams in a block, shared bytes).
def plan(
    job: _Job, request: _Request, shared_limit: int
) -> list[tuple[str, int, int, int, int]]: ...

# csrc/cuda/launch.h describes these.
def missing(job: _Job, request: _Request, device: int) -> list[str]: ...
def load(preamble: str, image: bytes, device: int) -> None: ...
def workspace_bytes(job: _Job, request: _Request, device: int) -> int: ...
def launch(
    job: _Job,
    request: _Request,
    device: int,
    stream: int,
    workspace: int,
    workspace_bytes: int,
) -> None: ...
