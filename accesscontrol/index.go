package accesscontrol

import (
	"strings"

	"github.com/claimgate/claimgate/authn"
)

// node is a radix tree of entries by literal prefix, so that a decision looks
// only at patterns that could match.
type node struct {
	label    string
	entries  []*entry
	initials string // the first byte of each child's label
	children []*node
}

func (n *node) insert(e *entry) {
	for rest := e.prefix; rest != ""; {
		i := strings.IndexByte(n.initials, rest[0])
		if i < 0 {
			i = len(n.children)
			n.initials += rest[:1]
			n.children = append(n.children, &node{label: rest})
		}
		child, shared := n.children[i], 0
		for shared < min(len(rest), len(child.label)) && rest[shared] == child.label[shared] {
			shared++
		}
		if shared < len(child.label) {
			n.children[i] = &node{label: rest[:shared], initials: child.label[shared : shared+1], children: []*node{child}}
			child.label = child.label[shared:]
		}
		n, rest = n.children[i], rest[shared:]
	}
	n.entries = append(n.entries, e)
}

// candidates yields the entries whose prefix begins repository.
func (n *node) candidates(repository string, yield func(*entry)) {
	for rest := repository; ; {
		for _, e := range n.entries {
			yield(e)
		}
		if rest == "" {
			return
		}
		i := strings.IndexByte(n.initials, rest[0])
		if i < 0 || !strings.HasPrefix(rest, n.children[i].label) {
			return
		}
		n = n.children[i]
		rest = rest[len(n.label):]
	}
}

// winners appends to buf the matching entries of the highest precedence.
func (n *node) winners(buf []*entry, id authn.Identity, repository string) []*entry {
	n.candidates(repository, func(e *entry) {
		order := 1
		if len(buf) > 0 {
			order = e.compare(&buf[0].pattern)
		}
		if order < 0 || !e.matches(id, repository) {
			return
		}
		if order > 0 {
			buf = buf[:0]
		}
		buf = append(buf, e)
	})
	return buf
}
