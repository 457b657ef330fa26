"""Small transmission cases, their outages and their DC flows."""

import numpy as np

from domain.grid.dc import DcNetwork
from ops.examples.redispatch import case_text
from pipelines.feeds.networks.matpower import parse_case


def small_case(load_mw, generation_mw, branches):
    return parse_case(case_text(load_mw, generation_mw, branches).encode(), "small.m")


def flows_mw(case):
    network = DcNetwork(case)
    return network.flows_mw(network.case_injection_mw())


def without(case, branch):
    return case.replace(branch_in_service=case.branch_in_service & (np.arange(len(case.tap)) != branch))
