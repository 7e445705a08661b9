from loss_files import findings, fixed_clock, read, refusal, workbook, write  # noqa: F401
