-- pandoc's own escaping lets some Typst markup through, such as "= x" at the start of a table cell.
-- A word with any punctuation in it therefore becomes a string literal, which is only ever text.
function Str(word)
  if word.text:find("%p") or word.text:find("\u{200B}") then
    -- The show rule for a place to break fails at some 500 of them in a paragraph.
    local text = word.text:gsub('[\\"]', "\\%0"):gsub("\u{200B}", '";#box();#"')
    return pandoc.RawInline("typst", '#"' .. text .. '";')
  end
end

-- pandoc still writes these symbols by names that Typst has given up.
local RENAMED = { ["%f[%w]sect%f[%W]"] = "inter", ["(%a)%.circle%f[%W]"] = "%1.o" }

function Math(formula)
  local code = pandoc.write(pandoc.Pandoc(pandoc.Plain(formula)), "typst", { wrap_text = "none" })
  for old, new in pairs(RENAMED) do
    code = code:gsub(old, new)
  end
  return pandoc.RawInline("typst", (code:gsub("%s+$", "")))
end
