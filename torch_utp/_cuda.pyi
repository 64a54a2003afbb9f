ARCHITECTURES: str
RUNTIME_VERSION: int

class Failure(RuntimeError): ...

# Returns (threads in a team, teams in a block, blocks, shared bytes, bytes of global workspace).
def plan(
    job: tuple[object, ...], least_team: int, in_global: bool, device: int
) -> tuple[int, int, int, int, int]: ...
def launch(
    job: tuple[object, ...],
    least_team: int,
    in_global: bool,
    device: int,
    stream: int,
    workspace: int,
    workspace_bytes: int,
) -> None: ...
