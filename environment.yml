# conda env create -f environment.yml
name: seqzoo
channels:
  - conda-forge
dependencies:
  - python=3.12
  - arviz>=1.3,<2
  - arviz-stats>=1.3.3
  - charset-normalizer>=3.3
  - formulaic>=1.1
  - h5netcdf>=1.4
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib>=3.10
  - numba>=0.61.2
  - numpy>=2.2
  - nutpie>=0.16.10
  - pandas>=3.0
  - psutil>=5.9.4
  - pyarrow>=16
  - pymc>=6.0,<7
  - pytensor>=3.0.2,<4
  - rich>=13.7.1
  - scikit-learn>=1.5
  - scipy>=1.16
  - threadpoolctl>=3.5
  - xarray>=2025.10
  - pip
  - pip:
      - --editable .[all]
