package lint

import (
	"context"
	"regexp"
	"slices"
	"strings"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config/celscan"
	"github.com/claimgate/claimgate/internal/inspect/partial"
)

const (
	// sampleText is a tag, and the value of whatever a tag is compared with.
	sampleText = "example"
	// maxJoined is how many of a condition's words are also tried in pairs.
	maxJoined = 6
)

var (
	tagText      = regexp.MustCompile(`[\w.-]{1,60}`)
	validTag     = regexp.MustCompile(`^\w[\w.-]{0,127}$`)
	sampleDigest = "sha256:" + strings.Repeat("0", 64)
	methods      = map[ac.Action]string{ac.Read: "GET", ac.Delete: "DELETE"}
)

// refusedTag returns a tag for which the rule's conditions grant less than for a digest and for some other tag, or "".
func (l *linter) refusedTag(rule ac.Rule, action ac.Action) string {
	var tests []celscan.Expression
	key := string(action)
	for _, condition := range rule.Conditions {
		tests = append(tests, l.parseCondition("", condition.Expression).Conjuncts()...)
		key += "\x00" + condition.Expression
	}
	tag, known := l.refusedTags[key]
	if !known {
		tag = l.findRefusedTag(tests, action)
		l.refusedTags[key] = tag
	}
	return tag
}

// findRefusedTag judges each test alone, so that one which depends on the caller does not hide another's refusal.
func (l *linter) findRefusedTag(tests []celscan.Expression, action ac.Action) string {
	var onTags []tagTest
	var words []string
	for _, x := range tests {
		test := tagTest{judge: &l.judge, source: x.Source(), action: action}
		if test.byDigest = test.verdict("digest", sampleDigest); test.byDigest == partial.Never {
			return ""
		}
		if !strings.Contains(test.source, "tag") && !strings.Contains(test.source, "reference") && !strings.Contains(test.source, "digest") {
			continue
		}
		onTags, words = append(onTags, test), append(words, x.Samples()...)
		if test.byDigest == partial.Depends { // the tag may be compared with something of the caller's
			test.caller = sampleCaller(x)
			test.byDigest = test.verdict("digest", sampleDigest)
			onTags = append(onTags, test)
		}
	}
	var refused string
	// A rule for digests alone is meant that way, unless it names a tag.
	someTagPasses := slices.ContainsFunc(tests, namesTag)
	for _, tag := range sampleTags(words) {
		if !slices.ContainsFunc(onTags, func(test tagTest) bool { return test.verdict("tag", tag) < test.byDigest }) {
			someTagPasses = true
		} else if refused == "" {
			refused = tag
		}
		if refused != "" && someTagPasses {
			return refused
		}
	}
	return ""
}

// tagTest is a part of a rule's conditions that must be true.
type tagTest struct {
	judge    *partial.Judge
	source   string
	action   ac.Action
	caller   *caller // nil for any
	byDigest partial.Verdict
}

func (t tagTest) verdict(kind, reference string) partial.Verdict {
	given := map[string]any{"action": string(t.action), "method": methods[t.action], "reference": reference, "referenceType": kind, "tag": "", "digest": ""}
	given[kind] = reference
	if t.caller == nil {
		return t.judge.Verdict(context.Background(), t.source, given, nil)
	}
	return t.judge.Over(context.Background(), t.source, t.caller.inputs(given))
}

func sampleCaller(x celscan.Expression) *caller {
	return &caller{username: sampleText, groups: []any{sampleText}, claims: allSet(x.Fields("claims"), sampleText), vars: allSet(x.Fields("vars"), sampleText)}
}

// sampleTags returns plain tags, and tags that are, start with, end with or hold the words of the texts.
func sampleTags(texts []string) []string {
	var words []string
	for _, text := range texts {
		words = append(words, tagText.FindAllString(text, 8)...)
	}
	tags := []string{sampleText, "v1.0.0"}
	for _, word := range words {
		tags = append(tags, word, word+"1", "v1"+word, "v1"+word+"1")
	}
	words = words[:min(len(words), maxJoined)]
	for _, first := range words {
		for _, second := range words {
			tags = append(tags, first+second, first+"1"+second)
		}
	}
	tags = append(tags, "Example_1-rc.1", strings.Repeat("x", 128))
	return slices.DeleteFunc(tags, func(tag string) bool { return !validTag.MatchString(tag) })
}

func namesTag(x celscan.Expression) bool {
	return slices.Contains(x.Fields("req"), "tag") && slices.ContainsFunc(x.Literals(), func(text string) bool { return text != "" })
}
