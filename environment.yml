# conda env create -f environment.yml
name: seqzoo
channels:
  - conda-forge
dependencies:
  - python=3.12
  - arviz>=1.3,<2
  - charset-normalizer>=3.5
  - formulaic>=1.2
  - h5netcdf>=1.9
  - h5py>=3.16
  - jinja2>=3.1
  - matplotlib>=3.11
  - numba>=0.68
  - numpy>=2.5
  - nutpie>=0.16.11,<0.17
  - pandas>=3.1
  - psutil>=7
  - pyarrow>=26
  - pymc>=6.5,<7
  - pytensor>=3.4,<4
  - rich>=15
  - scikit-learn>=1.10
  - scipy>=1.18
  - threadpoolctl>=3.8
  - xarray>=2026.12
  - pip
  - pip:
      - --editable .[all]
