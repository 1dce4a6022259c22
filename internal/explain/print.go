package explain

import (
	"fmt"
	"io"
	"strings"

	"github.com/claimgate/claimgate/internal/terminal"
)

var statusColours = map[string]terminal.Colour{"pass": terminal.Green, "fail": terminal.Red, "note": terminal.Faint}

// Print writes the report for people, each line after indent.
func (r Report) Print(w io.Writer, indent string) {
	paint := terminal.Painter(w)
	for _, step := range r.Steps {
		fmt.Fprintf(w, "%s%s  %-10s  %s\n", indent, paint(statusColours[step.Status], step.Status), step.Stage, terminal.Safe(step.Detail))
		if step.Fix != "" && step.Fix != r.Fix {
			fmt.Fprintf(w, "%s%18s%s\n", indent, "", paint(terminal.Yellow, "hint: "+terminal.Safe(step.Fix)))
		}
	}
	colour := terminal.Red
	if r.Allowed {
		colour = terminal.Green
	}
	fmt.Fprintf(w, "\n%sverdict     %s\n", indent, paint(colour, strings.ToUpper(string(r.Verdict))))
	for _, line := range [][2]string{{"rule", r.Rule}, {"reason", r.Reason}, {"caller sees", r.Message}, {"likely fix", r.Fix}} {
		if line[1] != "" {
			fmt.Fprintf(w, "%s%-11s %s\n", indent, line[0], terminal.Safe(line[1]))
		}
	}
}
