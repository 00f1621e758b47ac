package main

import (
	"bytes"
	"fmt"
)

// chart collects append throughput as a share of the floor's.
type chart struct{ bars []bar }

type bar struct {
	row, store string
	share      float64
}

var colours = map[string]string{"walstore": "#0b6fb8", "raft-wal": "#e08a1e", "raft-boltdb": "#8a8f98"}

func (c *chart) add(row, store string, share float64) {
	if colours[store] != "" {
		c.bars = append(c.bars, bar{row, store, share})
	}
}

func (c *chart) svg() []byte {
	const left, scale, top, barHeight, gap = 170, 480, 64, 13, 12
	height := top + len(c.bars)*barHeight + len(c.bars)/len(libraries)*gap + 20
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="740" height="%d" font-family="sans-serif" font-size="12">`+"\n", height)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	b.WriteString(`<text x="10" y="22" font-size="15">Durable append throughput, as a share of the bare disk's</text>` + "\n")
	for i, l := range libraries {
		x := left + 120*i
		fmt.Fprintf(&b, `<rect x="%d" y="36" width="12" height="12" fill="%s"/><text x="%d" y="46">%s</text>`+"\n", x, colours[l.name], x+18, l.name)
	}
	fmt.Fprintf(&b, `<path d="M%d %dV%d" stroke="#999" stroke-dasharray="4"/><text x="%[1]d" y="%[4]d" text-anchor="middle">floor</text>`+"\n",
		left+scale, top-6, height-22, top-12)
	for i, bar := range c.bars {
		y := top + i*barHeight + i/len(libraries)*gap
		if i%len(libraries) == 1 {
			fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", left-8, y+10, bar.row)
		}
		width := bar.share * scale
		fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%.0f" height="%d" fill="%s"/><text x="%.0f" y="%d" font-size="11">%.0f%%</text>`+"\n",
			left, y, width, barHeight-1, colours[bar.store], left+width+4, y+10, 100*bar.share)
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
