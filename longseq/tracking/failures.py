"""Short messages for the many ways in which a store fails."""

import re

from longseq.export.text import printable
from longseq.tracking.address import Address, describe, without_password
from longseq.tracking.tracker import TrackingError

_LONGEST_CAUSE = 200


def tracking_error(error: BaseException, address: Address) -> TrackingError:
    while (cause := error.__cause__ or error.__context__) is not None:
        error = cause  # The innermost is the short and telling one.
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    text = without_password(text, address).partition("Response body")[0].strip() or type(error).__name__
    text = text.splitlines()[0][:_LONGEST_CAUSE].rstrip(".")
    remedy = "Check the store and tracking.uri, or use tracking=none."
    if isinstance(error, ModuleNotFoundError):
        remedy = "Install the database's driver with pip."
    elif re.search(r"error code 40[13]|UNAUTHENTICATED|PERMISSION_DENIED", text):
        text = "it refused the login"
        remedy = "Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN."
    return TrackingError(printable(f"The MLflow store {describe(address)} cannot be used: {text}. {remedy}"))
