"""Sequential decisions from any PyMC model, by Asymptotic Randomised Control."""

from pymc_arc.actions.ranges import Range, Split
from pymc_arc.bandit import Bandit
from pymc_arc.beliefs.drift import Forgetting, LinearDrift
from pymc_arc.errors import AccuracyWarning, ModelError, NoArmError, SurpriseWarning
from pymc_arc.model.restrictions.declared import Budget, Guardrail
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.bayes_ucb import BayesUCB
from pymc_arc.policies.boltzmann import Boltzmann
from pymc_arc.policies.epsilon_greedy import EpsilonGreedy
from pymc_arc.policies.information_directed import InformationDirected
from pymc_arc.policies.knowledge_gradient import KnowledgeGradient
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.smooth_max import shannon, two_scale
from pymc_arc.policies.thompson import ThompsonSampling
from pymc_arc.records.decisions import Decision
from pymc_arc.studies.compare import compare_posteriors
from pymc_arc.studies.design import simulate_design
from pymc_arc.studies.design_plot import plot_design
from pymc_arc.studies.plots import (
    plot_allocation,
    plot_lift,
    plot_posteriors,
    plot_regret,
    plot_scores,
)
from pymc_arc.studies.replay import replay
from pymc_arc.studies.report.page import report
from pymc_arc.studies.reward_plot import plot_reward
from pymc_arc.studies.simulate import simulate

__version__ = "0.3.0"

__all__ = [
    "ARC",
    "AccuracyWarning",
    "Bandit",
    "BayesUCB",
    "Boltzmann",
    "Budget",
    "Decision",
    "EpsilonGreedy",
    "Forgetting",
    "Guardrail",
    "InformationDirected",
    "KnowledgeGradient",
    "LinearDrift",
    "ModelError",
    "NoArmError",
    "Policy",
    "Range",
    "Split",
    "SurpriseWarning",
    "ThompsonSampling",
    "compare_posteriors",
    "plot_allocation",
    "plot_design",
    "plot_lift",
    "plot_posteriors",
    "plot_regret",
    "plot_reward",
    "plot_scores",
    "replay",
    "report",
    "shannon",
    "simulate",
    "simulate_design",
    "two_scale",
]
