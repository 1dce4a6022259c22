package e2e

import (
	"fmt"
	"net"
	"os"
	"sync/atomic"
)

// These ports lie below those that systems hand out for port 0 and for outgoing
// connections, so no parallel test can take one before its program has started.
const firstPort, portCount = 10_000, 10_000

var portsGiven atomic.Int64

// FreeAddress returns a loopback address for a program that cannot pick its own port.
func FreeAddress() string {
	start := int64(os.Getpid()) * 101 // keeps test processes that run together apart
	for range portCount {
		address := fmt.Sprint("127.0.0.1:", firstPort+(start+portsGiven.Add(1))%portCount)
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	panic("no free loopback port")
}
