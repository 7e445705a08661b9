// The report's layout. The text that pandoc converts is appended to this file.
#let (cover, fonts, titles, exhibits) = json(bytes(sys.inputs.given))
#let accent = rgb("#1f4e79")
#let quiet = rgb("#5a6472")
#let rule = rgb("#c5cbd3")
#let shade = rgb("#eef1f5")
#let horizontalrule = line(length: 100%, stroke: 0.4pt + quiet)
#let (text-width, text-height) = (17cm, 25.1cm)

#set document(title: cover.title, author: if cover.entity == "" { () } else { cover.entity })
#set text(font: fonts, size: 10pt, lang: "en", region: "gb")
#set par(justify: true)
#set page(paper: "a4", margin: (x: 2cm, top: 2.4cm, bottom: 2.2cm), header-ascent: 27pt)
#set block(spacing: 11pt)
#set par(spacing: 11pt)

// Text

#show heading: set text(fill: accent, hyphenate: false)
#show heading: set par(justify: false)
#show heading.where(level: 1): it => {
  place.flush() // No figure floats into the next chapter.
  block(width: 100%, above: 28pt, below: 12pt, inset: (bottom: 7pt), stroke: (bottom: 1pt + accent), sticky: true, text(18pt, it.body))
}
#show heading.where(level: 2): set block(above: 17pt, below: 9pt)
#show heading.where(level: 3): set text(10.5pt)
#show heading.where(level: 3): set block(above: 15pt, below: 8pt)
#show raw.where(block: true): it => block(width: 100%, inset: 6pt, fill: shade, text(7.5pt, it))
// A place where a long word may break. As a character, it would spoil searching and copying.
#show "\u{200B}": box()
#show quote.where(block: true): it => block(width: 100%, inset: (left: 10pt, y: 2pt), stroke: (left: 1.5pt + rule), it.body)
#show link: set text(fill: accent)

// A formula that is too wide shrinks a little, or else wraps as it would in a sentence.
#show math.equation.where(block: true): it => context {
  let width = measure(it).width
  if width <= text-width { it } else if width <= 1.4 * text-width or it.body.func() != [].func() or linebreak() in it.body.children {
    align(center, scale(text-width / width * 100%, reflow: true, block(width: width, it)))
  } else {
    align(center, par(justify: false, leading: 1em, math.equation(it.body)))
  }
}

// Tables and figures

#let caption(body) = {
  set par(justify: false, leading: 0.55em)
  block(width: 100%, above: 6pt, below: 6pt, sticky: true, text(9.5pt, body))
}

// A page neither ends after fewer than three rows of a table, nor begins with fewer. Typst keeps
// rows together only for a cell that spans them, so an empty column of no width holds such cells.
#let ties(lines) = {
  let spans = (1,) * lines.len()
  let fits(part) = part.sum(default: 0) <= 12
  let tie(count) = (count,) + (0,) * (count - 1)
  if lines.len() > 0 and lines.len() <= 12 and fits(lines) { return tie(lines.len()) }
  let (first, last) = (1, 1)
  for count in (2, 3) {
    if first + count <= lines.len() and fits(lines.slice(-count)) { last = count }
    if last + count <= lines.len() and fits(lines.slice(0, count)) { first = count }
  }
  if lines.len() < first + last { spans } else { tie(first) + spans.slice(first + last) + tie(last) }
}

#let show-table(number, title, ..cells) = {
  let it = exhibits.at(number)
  let rows = cells.pos().chunks(it.widths.len())
  let skipped = int(it.headed)
  let lines = it.lines.slice(skipped)
  let (padding, height) = (it.padding * 1pt, if it.blank { 17pt } else { 3.5pt })
  let spans = if it.blank and lines.len() <= 12 { ties((0,) * lines.len()) } else { ties(lines) }
  // It stands in the margin above the repeated headings, and so takes no room.
  let continued = context if here().page() > query(selector(<table>).before(here())).last().location().page() {
    place(top + left, dy: -14pt, box(width: 8cm, text(fill: quiet, weight: "regular")[#it.name, continued]))
  }
  let header = table.header(table.cell(continued), ..rows.first().map(cell => table.cell(align: bottom, strong(cell))))
  block(width: 100%, above: 13pt, below: 14pt, {
    caption([#metadata(none) <table>] + title)
    show table: set block(above: 6pt)
    set text(it.size * 1pt, number-width: "tabular")
    set par(justify: false, leading: 0.5em)
    table(
      columns: (0pt, ..it.widths.map(width => width * 1pt)),
      align: (left, ..it.sides.map(side => (left: left, right: right, center: center).at(side))),
      inset: (x, y) => if x == 0 { 0pt } else {
        (left: padding + it.gutters.at(x - 1) * 1pt, right: padding, y: if y < skipped { 3.5pt } else { height })
      },
      stroke: (x, y) => if it.blank { 0.4pt + quiet } else {
        (top: if y == 0 { 0.6pt + accent }, bottom: if y < skipped { 0.6pt + accent } else { 0.3pt + rule })
      },
      fill: (_, y) => if y < skipped { shade },
      ..if it.headed { (header,) },
      ..for (row, span, count) in rows.slice(skipped).zip(spans, lines) {
        let breakable = count > 20
        if span > 0 { (table.cell(rowspan: span, breakable: breakable)[],) }
        row.map(cell => table.cell(breakable: breakable, cell))
      },
    )
  })
}

#let show-figure(number, title) = {
  let it = exhibits.at(number)
  let whole = block(width: 100%, above: 13pt, below: 14pt, breakable: false, {
    block(width: 100%, below: 6pt, align(center, context {
      let size = measure(image(it.file))
      let factor = calc.min(1, text-width / size.width, 0.8 * text-height / size.height)
      image(it.file, alt: it.alt, width: factor * size.width)
    }))
    caption(title)
  })
  if it.floats { place(auto, float: true, clearance: 22pt, align(left, whole)) } else { whole }
}

// The summary is set closer, and smaller if that keeps it to one page.
#let one-page(body) = context {
  let close = {
    set par(leading: 0.55em, spacing: 9pt)
    show heading.where(level: 2): set block(above: 12pt, below: 7pt)
    body
  }
  let sized(factor) = block(width: text-width / factor, close)
  let room = text-height - 40pt
  let factor = (1, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7).find(it => it * measure(sized(it)).height < room)
  if factor in (none, 1) { close } else { scale(factor * 100%, reflow: true, sized(factor)) }
}

// The cover, the contents and the running header

// A long word must be able to wrap.
#let wrapping(words, longest) = words.replace(regex("\\S{" + str(longest) + ",}"), it => it.text.clusters().join("\u{200B}")).split("\u{200B}").join(box())

#let shortened(words, width) = {
  let letters = words.clusters().slice(0, calc.min(words.clusters().len(), 150))
  while letters.len() > 0 and measure(letters.join()).width > width { letters = letters.slice(0, -1) }
  let kept = letters.join(default: "")
  if kept == words { words } else { kept.trim() + "…" }
}

#let contents() = {
  pagebreak(weak: true)
  heading(level: 1, outlined: false, bookmarked: true)[Contents]
  context {
    let entries = query(heading.where(outlined: true)).filter(it => it.level <= 2)
    let listed(part) = {
      set par(justify: false, leading: 0.5em)
      for it in part {
        let is-chapter = it.level == 1
        block(above: if is-chapter { 12pt } else { 6pt }, below: 0pt, sticky: is-chapter, link(it.location(), {
          set text(9.5pt, fill: if is-chapter { accent } else { black }, weight: if is-chapter { "bold" } else { "regular" })
          let dots = box(width: 1fr, inset: (left: 3pt), if not is-chapter { repeat(text(fill: quiet, "."), gap: 2pt) })
          grid(columns: (1fr, 16pt), align: (left, right + bottom), inset: (x, _) => (left: if x == 0 and not is-chapter { 10pt } else { 0pt }), it.body + dots, str(it.location().page()))
        }))
      }
    }
    if measure(listed(entries), width: text-width).height < text-height - 40pt { listed(entries) } else {
      let starts = range(entries.len()).filter(place => entries.at(place).level == 1)
      let middle = starts.sorted(key: place => calc.abs(2 * place - entries.len())).first()
      grid(columns: (1fr, 1fr), gutter: 24pt, listed(entries.slice(0, middle)), listed(entries.slice(middle)))
    }
  }
  pagebreak(weak: true)
}

#let title-block(scale) = {
  set par(justify: false)
  set text(scale * 10.5pt, hyphenate: false)
  block(text(2.7em, fill: accent, weight: "bold", par(leading: 0.45em, wrapping(cover.title, 20))))
  block(above: 1.8em, text(1.55em, wrapping(cover.entity, 32)))
  line(length: 100%, stroke: 1pt + accent)
  v(0.8em)
  grid(
    columns: (auto, 1fr), column-gutter: 18pt, row-gutter: 1em,
    ..cover.facts.pairs().map(((name, fact)) => (text(fill: quiet, name), wrapping(fact, 36))).flatten(),
    ..if cover.digest != "" {
      (text(fill: quiet, "Digest"), grid.cell(align: bottom, text(0.76em, font: "DejaVu Sans Mono", cover.digest)))
    },
  )
}

// However long its title and facts, the cover is one page.
#context {
  let height(scale) = measure(title-block(scale), width: text-width).height
  let scale = (1, 0.85, 0.7, 0.55, 0.4).find(scale => height(scale) < text-height)
  if scale == none { scale = 0.25 }
  v(calc.min(6cm, (text-height - height(scale)) / 2))
  title-block(scale)
}

#set page(
  header: context {
    set text(8.5pt, fill: quiet)
    // The chapter that the page opens with, and not one that begins further down it.
    let chapters = query(heading.where(level: 1)).filter(it => {
      let (page, y) = it.location().position()
      page < here().page() or (page == here().page() and y < 3.5cm)
    })
    let chapter = if chapters == () { "" } else {
      titles.at(chapters.len() - 1, default: "")
    }
    context [#shortened(if cover.entity == "" { cover.title } else { cover.entity }, 8cm) #h(1fr) #shortened(chapter, 8cm)]
  },
  footer: context {
    set text(8.5pt, fill: quiet)
    context [#shortened(cover.title, 13cm) #h(1fr) Page #here().page() of #counter(page).final().first()]
  },
)

