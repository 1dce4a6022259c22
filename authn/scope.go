package authn

import (
	"errors"
	"slices"
	"strings"
	"time"
)

// Scope names actions on one registry resource, as in Docker's token
// protocol. As JSON it is an element of a registry token's access claim.
type Scope struct {
	Type    string   `json:"type"`
	Name    string   `json:"name"`
	Actions []string `json:"actions"`
	// Expiry, in Unix seconds, ends this scope before its token. It is zot's extension.
	Expiry *int64 `json:"exp,omitempty"`
}

// ParseScopes reads values of the form type[(class)]:name:action[,action...].
// Each value may hold several, separated by spaces. Scopes on one resource are
// merged, and * on a repository is spelled out as pull, push and delete.
func ParseScopes(values ...string) ([]Scope, error) {
	var scopes []Scope
	positions := map[[2]string]int{}
	for text := range strings.FieldsSeq(strings.Join(values, " ")) {
		first, last := strings.IndexByte(text, ':'), strings.LastIndexByte(text, ':')
		kind, _, _ := strings.Cut(text[:max(first, 0)], "(")
		if first == last || kind == "" {
			return nil, errors.New("a scope must have the form type:name:actions")
		}
		resource := [2]string{kind, text[first+1 : last]}
		i, seen := positions[resource]
		if !seen {
			i, positions[resource] = len(scopes), len(scopes)
			scopes = append(scopes, Scope{Type: kind, Name: resource[1], Actions: []string{}})
		}
		for action := range strings.SplitSeq(text[last+1:], ",") {
			if action == "*" && kind == "repository" {
				scopes[i].Actions = append(scopes[i].Actions, "pull", "push", "delete")
			} else if action != "" {
				scopes[i].Actions = append(scopes[i].Actions, action)
			}
		}
	}
	for i := range scopes {
		slices.Sort(scopes[i].Actions)
		scopes[i].Actions = slices.Compact(scopes[i].Actions)
	}
	return scopes, nil
}

// String returns the form that [ParseScopes] reads.
func (s Scope) String() string { return s.Type + ":" + s.Name + ":" + strings.Join(s.Actions, ",") }

func (s Scope) covers(resourceType, name, action string) bool {
	return s.Type == resourceType && s.Name == name && slices.Contains(s.Actions, action) &&
		(s.Expiry == nil || time.Now().Unix() < *s.Expiry)
}
