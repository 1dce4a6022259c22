package terminal

import (
	"fmt"
	"io"
	"strings"

	"github.com/claimgate/claimgate/internal/inspect"
)

var statusColours = map[string]Colour{"pass": Green, "fail": Red, "note": Faint}

// PrintReport writes r for people, each line after indent.
func PrintReport(w io.Writer, r inspect.Report, indent string) {
	paint := Painter(w)
	for _, step := range r.Steps {
		fmt.Fprintf(w, "%s%s  %-10s  %s\n", indent, paint(statusColours[step.Status], step.Status), step.Stage, Safe(step.Detail))
		if step.Fix != "" && step.Fix != r.Fix {
			fmt.Fprintf(w, "%s%18s%s\n", indent, "", paint(Yellow, "hint: "+Safe(step.Fix)))
		}
	}
	colour := Red
	if r.Allowed {
		colour = Green
	}
	fmt.Fprintf(w, "\n%sverdict     %s\n", indent, paint(colour, strings.ToUpper(string(r.Verdict))))
	printFields(w, indent, [][2]string{{"rule", r.Rule}, {"reason", r.Reason}, {"caller sees", r.Message}, {"likely fix", r.Fix}})
}

// printFields writes each name that has a value.
func printFields(w io.Writer, indent string, fields [][2]string) {
	for _, field := range fields {
		if field[1] != "" {
			fmt.Fprintf(w, "%s%-11s %s\n", indent, field[0], Safe(field[1]))
		}
	}
}
