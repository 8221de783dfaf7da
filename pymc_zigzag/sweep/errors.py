"""The errors that send a model to split HMC."""


class NoPlanError(Exception):
    """The model lacks the structure that a sweep needs. The message is a clause that says what is in the way."""


class WrongPlanError(NoPlanError):
    """The plan disagrees with the model's own density. That is a fault of ours, of which the user should hear."""
