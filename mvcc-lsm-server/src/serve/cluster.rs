//! The Cluster service.

use super::ClientService;
use crate::error::Result;
use crate::etcd::{
    Member, MemberAddRequest, MemberAddResponse, MemberListRequest, MemberRef, MemberUpdateRequest,
    MembersResponse,
};
use crate::record::Task;

impl ClientService {
    pub(super) async fn list_members(&self, request: MemberListRequest) -> Result<MembersResponse> {
        if request.linearizable {
            self.node.linearize().await?;
        }
        Ok(self.members())
    }

    pub(super) async fn add_member(&self, request: MemberAddRequest) -> Result<MemberAddResponse> {
        let id = self.node.change(Task::AddMember(request.clone())).await?.member;
        let member = Member {
            id,
            peer_urls: request.peer_urls,
            is_learner: request.is_learner,
            ..Member::default()
        };
        let MembersResponse { header, mut members } = self.members();
        // Clients make the new member's flags from this list, so it has to be there even if this one lags.
        if members.iter().all(|member| member.id != id) {
            members.push(member.clone());
        }
        Ok(MemberAddResponse { header, member: Some(member), members })
    }

    pub(super) async fn remove_member(
        &self,
        MemberRef { id }: MemberRef,
    ) -> Result<MembersResponse> {
        self.node.change(Task::RemoveMember(id)).await?;
        let mut response = self.members();
        response.members.retain(|member| member.id != id);
        Ok(response)
    }

    pub(super) async fn update_member(
        &self,
        request: MemberUpdateRequest,
    ) -> Result<MembersResponse> {
        self.node.change(Task::UpdateMember(request)).await?;
        Ok(self.members())
    }

    pub(super) async fn promote_member(
        &self,
        MemberRef { id }: MemberRef,
    ) -> Result<MembersResponse> {
        self.node.change(Task::PromoteMember(id)).await?;
        Ok(self.members())
    }

    fn members(&self) -> MembersResponse {
        MembersResponse { header: self.node.header(0), members: self.node.members() }
    }
}
