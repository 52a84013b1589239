"""From a member's own variances to error bars that hold, among the data and away from it."""
