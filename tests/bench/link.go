package main

import (
	"bytes"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// link is a raft.StreamLayer over loopback TCP. It adds roundTrip to each exchange, by
// delaying what the dialling side writes.
type link struct {
	net.Listener
	roundTrip time.Duration
}

func listen(roundTrip time.Duration) (link, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	return link{listener, roundTrip}, err
}

func (l link) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	conn, err := net.DialTimeout("tcp", string(address), timeout)
	if err != nil || l.roundTrip == 0 {
		return conn, err
	}
	delayed := &delayedConn{Conn: conn, delay: l.roundTrip, packets: make(chan packet, 1024), closed: make(chan struct{})}
	go delayed.deliver()
	return delayed, nil
}

// delayedConn delivers each write after a delay, with many on their way at once.
type delayedConn struct {
	net.Conn
	delay     time.Duration
	packets   chan packet
	closed    chan struct{}
	closeOnce sync.Once
}

type packet struct {
	data []byte
	due  time.Time
}

func (c *delayedConn) Write(p []byte) (int, error) {
	select {
	case c.packets <- packet{bytes.Clone(p), time.Now().Add(c.delay)}:
		return len(p), nil
	case <-c.closed:
		return 0, net.ErrClosed
	}
}

func (c *delayedConn) deliver() {
	for {
		select {
		case p := <-c.packets:
			pauseUntil(p.due)
			if _, err := c.Conn.Write(p.data); err != nil {
				_ = c.Close()
			}
		case <-c.closed:
			return
		}
	}
}

func (c *delayedConn) Close() error {
	c.closeOnce.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

func pauseUntil(t time.Time) {
	if left := time.Until(t); left > 0 {
		pause(left)
	}
}
