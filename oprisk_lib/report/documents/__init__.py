"""From executed notebooks to the report in HTML, PDF, Word and Excel.

`render.write_report` is the way in. `cells` turns each cell into HTML, `markup` reduces that to the
elements which every format can print, and `page` assembles the HTML report. `pdf`, `word` and
`workbook` are each made from that page.
"""

PAGE = "report.html"
PDF = "report.pdf"
WORD = "report.docx"
WORKBOOK = "results.xlsx"
