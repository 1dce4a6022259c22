package exchange

import (
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
)

var params = []door.Param{
	{Key: "service", Flag: "service", Usage: "for an exchange: github or oxide", Choices: []string{"github", "oxide"}},
	{Key: "repositories", Usage: "for GitHub: one or more owner/name", List: true},
	{Key: "permissions", Flag: "permission", Usage: "for GitHub: one or more scope:level", List: true},
	{Key: "silo", Flag: "silo", Usage: "for Oxide: the silo's URL"},
	{Key: "duration", Flag: "duration", Usage: "for Oxide: the token's life in seconds"},
}

// question returns a valid request as the judge takes it.
func (r Request) question() audit.Question {
	if r.Service == "oxide" {
		return audit.Question{Params: url.Values{"service": {r.Service}, "silo": {r.Silo}, "duration": {strconv.FormatInt(r.Duration, 10)}}}
	}
	return audit.Question{Params: url.Values{"service": {r.Service}, "repositories": r.Repositories, "permissions": r.Permissions}}
}

// requestOf is the reverse of question. It returns an error unless the request is valid.
func (d *Door) requestOf(params url.Values) (Request, error) {
	if d.Exchange == nil {
		return Request{}, errors.New("a service needs an exchange section")
	}
	r := Request{Service: params.Get("service"), Repositories: params["repositories"], Permissions: params["permissions"], Silo: params.Get("silo")}
	r.Duration, _ = strconv.ParseInt(strings.TrimSuffix(params.Get("duration"), ".0"), 10, 64) // a failure gives 0, which is refused
	return r, r.Validate(d.Exchange)
}

func (d *Door) complete(q *audit.Question) error {
	switch {
	case len(q.Params) > 0 && !q.Params.Has("service"):
		return errors.New("repositories, permissions, silo and duration need a service: github or oxide")
	case q.Action != "" || len(q.Params) == 0 && q.Repository+q.Reference != "":
		return errors.New("the exchange door has no actions on repositories; it takes a service")
	case len(q.Params) == 0:
		return nil
	case q.Repository != "":
		q.Params["repositories"], q.Repository = slices.Concat(q.Params["repositories"], strings.Split(q.Repository, ",")), ""
	}
	_, err := d.requestOf(q.Params)
	return err
}
