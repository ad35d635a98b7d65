"""Users' data: from a file as it was saved, or a data frame, to arrays.

`prepare` (for an analysis) and `population` (for a study) take a table through these steps:

1. `files` and `formats` find its cells, and give a `raw` table.
2. `column_reader` makes each a column of numbers, levels or dates, by `cells`, `quantities`,
   `columns` and `missing_codes`.
3. `roles` and `sampling` read the treatment, the outcome and the survey's design.
4. `candidates` makes `covariates` of the other columns, but for those that are `left_out`.
5. `misleading` and `clusters` warn of what would give a wrong answer.
"""
