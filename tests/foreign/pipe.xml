<?xml version="1.0" encoding="UTF-8" standalone="yes"?>
<pnml>
  <net>
    <token id="Default" red="0" green="0" blue="0"/>
    <definition name="lam" expression="0.25" id="lam" defType="real" type="text"/>
    <place id="P0">
      <name><value>up</value></name><capacity><value>0</value></capacity>
      <initialMarking><value>Default,2</value></initialMarking>
    </place>
    <place id="P1">
      <name><value>down</value></name><capacity><value>2</value></capacity>
      <initialMarking><value></value></initialMarking>
    </place>
    <transition id="T0">
      <name><value>fail</value></name><timed><value>true</value></timed>
      <infiniteServer><value>true</value></infiniteServer>
      <rate><value>0.25</value></rate><toolspecific tool="PIPE" rateDefinition="lam"/>
    </transition>
    <transition id="T1">
      <name><value>repair</value></name><timed><value>true</value></timed><rate><value>0.5</value></rate>
    </transition>
    <arc id="a0" source="P0" target="T0"><type value="normal"/><inscription><value>Default,1</value></inscription></arc>
    <arc id="a1" source="T0" target="P1"/>
    <arc id="a2" source="P1" target="T1"/>
    <arc id="a3" source="T1" target="P0"/>
  </net>
</pnml>
