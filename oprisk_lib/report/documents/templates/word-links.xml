<?xml version="1.0" encoding="UTF-8"?>
<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">
  <Relationship Id="rIdFooter" Target="footer1.xml"
    Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/footer"/>
</Relationships>
