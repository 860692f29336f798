package simulate

import (
	_ "embed" // for the page's template
	"html/template"
	"io"
)

//go:embed report.html
var pageSource string

// WriteHTML writes the report as one page, with plots. The page has no script
// and loads nothing.
func (r *Report) WriteHTML(w io.Writer) error {
	page, err := template.New("report").Parse(pageSource)
	if err != nil {
		return err
	}
	return page.Execute(w, struct {
		Conclusion   *Conclusion
		Facts        []fact
		Notes        []string
		Lead, Tables []table
		Histograms   []plot
		Tail         plot
	}{r.Conclusion, r.facts(), r.Notes, r.leadTables(), r.tables(), r.histograms(), r.tailPlot()})
}
