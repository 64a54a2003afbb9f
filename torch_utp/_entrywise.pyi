def run(
    equation: int,
    a: float,
    b: float,
    c: float,
    x: list[int],
    other: list[int],
    bar: list[int],
    results: list[int],
    D: int,
    is_pullback: bool,
    size: int,
    is_double: bool,
    threads: int,
    /,
) -> None: ...
def pool(
    equation: int,
    a: float,
    b: float,
    c: float,
    operands: list[int],
    outer: int,
    count: int,
    row: int,
    repeats: bool,
    is_double: bool,
    threads: int,
    /,
) -> None: ...
def traces(
    operands: list[int], outer: int, count: int, n: int, is_double: bool, threads: int, /
) -> None: ...
