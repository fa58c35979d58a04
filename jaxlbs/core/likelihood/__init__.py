"""The likelihood correction: the chance of each row's outcome, averaged over a law of true values.

| Folder or file | Holds |
|---|---|
| `outcomes/` | The chance of what was seen of follow-up, were the true values known |
| `laws/` | What a row's true values may be, given its readings |
| `integrals/` | The averages of any outcome over a normal law that is skewed |
| `model`, `penalty` | A law times an outcome, given the parameters; and what is added to it |
| `records`, `design`, `spline` | The data and parameters, the follow-up, and the smooth H |
| `search`, `derivatives`, `blocks`, `starts` | Newton's method, and where it begins |
| `driver`, `breslow` | The searches of one fit, and the β and H that they give |
| `estimator` | All that as a pure function. `jaxlbs.fit` runs the same driver, step by step. |
"""
