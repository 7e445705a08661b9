"""The run folder, and the pipeline that leads to it from a study.

Making a run: `pipeline` checks the `inputs`, finds the `chapters`, executes each (`execution`, in a
`kernel`) or reuses it (`resume`), and seals the `folder` with its `manifest`.

Inside a chapter: `run.Run` finds out which notebook is asking (`caller`) and where it should work
(`draft`), and reads and saves results (`store`) and overrides (`adoption`).

Afterwards: `stored` opens a finished run, `snapshot` takes what a comparison needs, and `audit`
verifies and compares runs.
"""
