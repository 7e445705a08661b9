# conda env create --file environment.yml
# The versions are those of requirements.txt, which is the only list of them.
name: oprisk
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15
  - pip
  - pip:
      - --requirement requirements.txt
      - --editable .
