package console

import (
	"net/http"
	"strings"

	"github.com/claimgate/claimgate/internal/inspect/access"
)

type accessPage struct {
	Field  field
	Answer *access.Repository
	Notes  []string
}

func (v *visit) access() {
	page := accessPage{Field: filled(v.r.URL.Query(), field{Name: "repository", Label: "Repository", Placeholder: "team-a/app", Whole: true})[0]}
	status := http.StatusOK
	if name := strings.TrimSpace(page.Field.Value()); name != "" {
		if answer, err := access.New(v.api.Config.HTTP.AccessControl, v.api.Policy).Repository(name); err != nil {
			page.Field.blame(err.Error())
			status = http.StatusBadRequest
		} else {
			page.Answer, page.Notes = &answer, access.Notes(v.api.Config)
		}
	}
	v.show(status, "access", "Access", page)
}
