"""Knowledge graphs: ranking and prediction for any program, by opening one argument."""
