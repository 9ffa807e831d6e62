"""`decision_directed`: data symbols, once decided, are just more observations for the tracker."""
