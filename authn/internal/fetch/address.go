package fetch

import (
	"net/netip"
	"slices"
)

// zone says who can be expected at an address.
type zone int

const (
	public zone = iota
	private
	loopback
	forbidden
)

func (z zone) String() string {
	return [...]string{"public", "private", "loopback", "link-local, metadata or reserved"}[z]
}

func prefixes(texts ...string) []netip.Prefix {
	list := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		list[i] = netip.MustParsePrefix(text)
	}
	return list
}

var (
	// Metadata services outside the link-local ranges (AWS and Google over
	// IPv6, Alibaba, Azure, Oracle), and ranges that name no single host.
	forbiddenRanges = prefixes("fd00:ec2::/32", "fd20:ce::254/128", "100.100.100.200/32", "168.63.129.16/32",
		"192.0.0.192/32", "0.0.0.0/8", "255.255.255.255/32", "::/96")
	// Ranges that are not routed on the internet but that netip does not call private.
	privateRanges = prefixes("100.64.0.0/10", "192.0.0.0/24", "198.18.0.0/15", "240.0.0.0/4", "fec0::/10", "64:ff9b:1::/48")

	nat64     = netip.MustParsePrefix("64:ff9b::/96")
	sixToFour = netip.MustParsePrefix("2002::/16")
)

func zoneOf(addr netip.Addr) zone {
	addr = addr.Unmap().WithZone("")
	// An IPv4 address wrapped in IPv6 leads where the IPv4 address does.
	if raw := addr.As16(); nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(raw[12:]))
	} else if sixToFour.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(raw[2:6]))
	}
	contains := func(p netip.Prefix) bool { return p.Contains(addr) }
	switch {
	case addr.IsLoopback():
		return loopback
	case !addr.IsValid(), addr.IsLinkLocalUnicast(), addr.IsMulticast(), slices.ContainsFunc(forbiddenRanges, contains):
		return forbidden
	case addr.IsPrivate(), slices.ContainsFunc(privateRanges, contains):
		return private
	}
	return public
}
