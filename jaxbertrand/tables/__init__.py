"""Tables in and reports out: panels, dataframes, PyBLP results and plots."""
