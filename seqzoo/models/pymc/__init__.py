"""The PyTensor Ops and PyMC distributions that the models' graphs are built from."""
