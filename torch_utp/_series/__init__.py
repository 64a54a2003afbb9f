"""Arithmetic on series, in plain torch."""

from .arithmetic import constant as constant
from .arithmetic import divide as divide
from .arithmetic import flip as flip
from .arithmetic import identity as identity
from .arithmetic import identity_like as identity_like
from .arithmetic import inverse_phase as inverse_phase
from .arithmetic import multiply as multiply
from .arithmetic import pad as pad
from .arithmetic import spoiled as spoiled
from .arithmetic import sqrt as sqrt
from .arithmetic import with_value as with_value
