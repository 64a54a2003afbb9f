SOURCE: str

class Failure(RuntimeError): ...

_Job = tuple[object, ...]

# For each launch: (preamble, place, threads in a team, teams in a block, shared bytes).
def plan(
    job: _Job, least_team: int, in_global: bool, shared_limit: int
) -> list[tuple[str, int, int, int, int]]: ...

# csrc/cuda/launch.h describes these.
def missing(job: _Job, least_team: int, in_global: bool, device: int) -> list[str]: ...
def load(preamble: str, image: bytes, device: int) -> None: ...
def workspace_bytes(job: _Job, least_team: int, in_global: bool, device: int) -> int: ...
def launch(
    job: _Job,
    least_team: int,
    in_global: bool,
    device: int,
    stream: int,
    workspace: int,
    workspace_bytes: int,
) -> None: ...
