package console

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/inspect/replay"
	"github.com/claimgate/claimgate/internal/state/history"
)

const (
	// replayTime is how long a replay goes on, from the newest record back.
	replayTime = 10 * time.Second
	// maxListed bounds each list of a replay's report or errors.
	maxListed = 200
)

type replayPage struct {
	Policy, Since field
	Problem       string
	HistoryOff    bool
	Report        *replay.Report
	Sides         []side
}

// side is the changes in one direction.
type side struct {
	Title, Tone string
	// Decisions counts those of all groups, and Unlisted the groups beyond Changes.
	Decisions, Unlisted int64
	Changes             []replay.Change
}

func newSide(title, tone string, changes []replay.Change) side {
	s := side{Title: title, Tone: tone, Changes: changes[:min(len(changes), maxListed)], Unlisted: int64(max(0, len(changes)-maxListed))}
	for _, change := range changes {
		s.Decisions += change.Count
	}
	return s
}

func replayForm(values url.Values) replayPage {
	fields := filled(values,
		field{
			Name: "policy", Label: "Changed policy", Rows: 22, Whole: true,
			Hint: "YAML or JSON. Each section replaces the running one of its name for this replay. No file that it names is read.",
		},
		field{Name: "since", Label: "Decisions since", Options: sinceOptions},
	)
	return replayPage{Policy: fields[0], Since: fields[1]}
}

func (v *visit) showReplay(status int, page replayPage) {
	v.show(status, "replay", "Try a policy change", page)
}

func (v *visit) replayPage() {
	running, err := policyText(v.api.Config.HTTP.AccessControl)
	if err != nil {
		v.log(err) // the form is still of use without it
	}
	page := replayForm(url.Values{"policy": {running}})
	page.HistoryOff = !v.api.Config.History.Enabled
	v.showReplay(http.StatusOK, page)
}

// policyText writes the running accessControl as YAML, to start a change from. No other section is shown, since some hold secrets.
func policyText(policy *accesscontrol.Config) (string, error) {
	if policy == nil {
		return "", nil
	}
	data, err := json.Marshal(map[string]*accesscontrol.Config{"accessControl": policy})
	if err != nil {
		return "", err
	}
	var root yaml.Node
	if err := yaml.Unmarshal(data, &root); err != nil {
		return "", err
	}
	restyle(&root)
	var text strings.Builder
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	err = errors.Join(encoder.Encode(&root), encoder.Close())
	return text.String(), err
}

// restyle drops JSON's look, except that a list of names stays on one line.
func restyle(n *yaml.Node) {
	if n.Kind != yaml.SequenceNode || len(n.Content) > 0 && n.Content[0].Kind != yaml.ScalarNode {
		n.Style = 0
	}
	for _, child := range n.Content {
		restyle(child)
	}
}

func (v *visit) replay() {
	page := replayForm(v.r.PostForm)
	filter, err := history.ParseFilter(url.Values{"since": {v.r.PostFormValue("since")}})
	if !v.check(err) {
		return
	}
	// Browsers send each line break as two bytes, which must not count against the limit of a file.
	text := strings.ReplaceAll(v.r.PostFormValue("policy"), "\r\n", "\n")
	report, err := v.runReplay(text, filter)
	switch {
	case errors.Is(err, replay.ErrConfig):
		problems := slices.DeleteFunc(config.Flatten(err), func(e error) bool { return errors.Is(e, replay.ErrConfig) })
		for _, problem := range problems[:min(len(problems), maxListed)] {
			page.Policy.blame(problem.Error())
		}
		v.showReplay(http.StatusBadRequest, page)
	case errors.Is(err, errBusy):
		page.Problem = err.Error()
		v.showReplay(http.StatusTooManyRequests, page)
	case errors.Is(err, history.ErrOff):
		page.HistoryOff = true
		v.showReplay(http.StatusOK, page)
	case err != nil:
		problem := v.problemOf(err)
		page.Problem = problem.Message
		v.showReplay(problem.Status, page)
	default:
		page.Report = &report
		page.Sides = []side{newSide("Newly refused", "bad", report.NewlyRefused), newSide("Newly allowed", "warn", report.NewlyAllowed)}
		v.showReplay(http.StatusOK, page)
	}
}

var errBusy = errors.New("another replay is running on this server; try again in a few seconds")

func (v *visit) runReplay(text string, filter history.Filter) (replay.Report, error) {
	if !v.replaying.TryLock() {
		return replay.Report{}, errBusy
	}
	defer v.replaying.Unlock()
	ctx, cancel := context.WithTimeout(v.r.Context(), replayTime)
	defer cancel()
	return replay.Pasted(ctx, v.explainer, []byte(text), v.api.History.All(ctx, filter))
}
