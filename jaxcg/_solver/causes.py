"""The causes for which a solve ends. Each has a status and a message."""

import enum


class Cause(enum.IntEnum):
    """The tens of each code are its `Status`. Users store these codes, so they never change."""

    NONE = -1
    MINIMUM = 0
    GTOL = 1
    FTOL = 2
    FEASIBLE_MINIMUM = 3
    VALIDATED = 4
    MAX_ITERATIONS = 10
    MAX_EVALUATIONS = 20
    NOISE = 30
    KINK = 31
    WALL = 32
    WRONG_GRADIENT = 33
    ROUNDING = 34
    NARROW_VALLEY = 35
    POLE = 36
    UNSETTLED = 37
    PLATEAU = 38
    NOT_FINITE = 40
    LIMITS_CROSS = 41
    CONSTRAINT_NOT_FINITE = 42
    NOT_A_MEAN = 43
    VALIDATION_NOT_FINITE = 44
    ENDLESS_FALL = 50
    AT_INFINITY = 51
    FUNNEL = 52
    RUINED = 53
    STOPPED = 60
    MAX_TIME = 70
    INFEASIBLE = 80


PER_STATUS = 10
