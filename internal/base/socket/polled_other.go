//go:build !linux

package socket

import "net"

func poll(net.Conn) Socket { return nil }
