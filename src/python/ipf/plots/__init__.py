"""Pictures. `ipf plot` has these modules built in, so they import only each other, numpy, h5py and matplotlib."""
