//go:build !unix

package volume

import "context"

// Lock implements [Volume].
func (d *Disk) Lock(ctx context.Context, role Role) (Lock, error) { return takeLease(ctx, d, role) }
